"""The proxy to a billing system, which keeps authorising and billing while we keep the power."""
