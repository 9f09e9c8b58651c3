"""What Paystream is compared with. These run in an environment of their own.

They borrow Paystream's parsers, fold, codec and HTTP client, so that only the design differs.
"""
