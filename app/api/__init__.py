"""The HTTP API: thin handlers over `app.service`."""
