"""What plug-ins subclass, and how they are found."""
