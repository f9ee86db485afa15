"""What a result holds, what every result can do, and how it is stored."""
