"""Files and pictures of a control."""
