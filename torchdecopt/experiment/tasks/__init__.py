"""What the app's workers minimise: losses and their gradients."""
