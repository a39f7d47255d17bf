"""The thin Python layer that grows, prunes and reads the trees."""
