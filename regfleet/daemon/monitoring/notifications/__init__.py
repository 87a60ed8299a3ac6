"""Messages to people, drawn from the register of problems."""

# The one failure after which a message is not sent again, since it may well have arrived.
UNANSWERED = "the server took it, but gave no answer"
