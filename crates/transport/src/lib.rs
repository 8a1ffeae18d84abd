//! QUIC links between peerlot nodes, authenticated by node key and certificate.
