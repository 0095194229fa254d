"""From a user's file to exact times and sizes."""
