"""Tables as people save them, whatever they hold: logs, quotas and call tables all start here."""
