"""The slow work beside the control loop. None of it can stop a tick."""
