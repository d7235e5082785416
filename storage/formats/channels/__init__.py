"""What a file's columns are: their channel names, kinds and units."""
