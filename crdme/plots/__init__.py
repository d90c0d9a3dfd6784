"""Pictures of results and audits. matplotlib is loaded only when one is drawn."""
