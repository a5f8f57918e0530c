"""Workers that find each other, lose each other, and go on."""
