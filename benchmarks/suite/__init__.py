"""Problems of the kinds and sizes that users bring, each measured untrained, trained and beside IPOPT."""
