"""From a user's file to exact times and numbers. Nothing here knows of links."""
