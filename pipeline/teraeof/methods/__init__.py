"""A folder for each family of methods, and the stages that they all go through."""
