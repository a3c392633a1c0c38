"""What `aio` and `blocking` share: a thread that runs trio, and the ways in and out of it."""
