"""The family of proximal-ADMM controllers, and the rows that they share."""
