"""What Paystream is compared with. These run in an environment of their own.

They borrow Paystream's parsers, fold, codec and HTTP client, so that only the design differs.
"""

import gc

gc.set_threshold(50_000)  # as Paystream's own processes do
