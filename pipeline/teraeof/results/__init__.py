"""Result types and the stored format."""
