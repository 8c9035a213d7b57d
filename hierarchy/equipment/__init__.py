"""Reading the equipment table that a plant already keeps."""
