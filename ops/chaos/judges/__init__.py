"""One pure function for each flow, from evidence to counts. None uses Paystream's own rules."""
