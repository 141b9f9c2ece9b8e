"""What varies, and the designs that choose points in it."""
