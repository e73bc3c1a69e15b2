"""The application around the engine: command line, HTTP API, web pages, file intake, database and worker."""
