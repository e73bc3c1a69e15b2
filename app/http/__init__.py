"""What the API and the web pages share: the access guard, problem details, request bodies and the rate limit."""
