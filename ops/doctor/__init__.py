"""The checks of `paystream doctor`. They only read, and name settings but never their values."""
