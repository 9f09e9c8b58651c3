"""One module for each flow: its queries first, then its rules, which are pure."""
