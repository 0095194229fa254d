"""What a policy is, how one is asked, and the rules that the exact tools need."""
