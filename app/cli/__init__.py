"""The `prop` command. Each module imports heavy libraries inside its commands, so that help answers at once."""
