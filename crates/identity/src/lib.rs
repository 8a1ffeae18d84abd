//! Keys, certificates and signed node records for peerlot.
