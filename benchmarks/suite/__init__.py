"""The asv suite. Every `track_` value is better when lower."""
