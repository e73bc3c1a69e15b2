"""The worker: it takes runs and simulations from the queue, computes them in child processes, and sends the emails."""
