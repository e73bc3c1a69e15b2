"""The outside world: command line, HTTP API, web pages, file intake, database and worker."""
