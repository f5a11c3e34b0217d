"""Each command's flags. These files import nothing heavy until they run."""
