"""Raw log formats, recognised from their content. An adapter turns each into ordinary rows."""
