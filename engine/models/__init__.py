"""The fits that analyses share."""
