"""The chart for any grammar in normal form: any number of components, and any gaps."""
