"""Files in and out, and every vendor convention. Not public."""
