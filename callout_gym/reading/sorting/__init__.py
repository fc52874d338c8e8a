"""An external sort of a log's rows into auctions, in order of time."""
