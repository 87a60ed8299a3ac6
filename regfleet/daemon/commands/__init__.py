"""An operator's commands: checked, stored, carried out and answered."""
