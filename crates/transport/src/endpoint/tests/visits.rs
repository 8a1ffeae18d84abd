use quinn::crypto::rustls::QuicClientConfig;

use super::*;

fn issuer() -> (Endpoint, mpsc::UnboundedReceiver<Visit>) {
    let (endpoint, (sender, visits)) = (bind(member(1)), mpsc::unbounded_channel());
    endpoint.take_visits(move |visit| drop(sender.send(visit)));
    (endpoint, visits)
}

#[tokio::test]
async fn each_visit_has_a_binding_of_its_own_that_both_ends_share() {
    let ((issuer, mut visits), member) = (issuer(), bind(member(2)));
    let first = Visit::from_new_socket(issuer.local_addr()).await.unwrap();
    assert_eq!(visits.recv().await.unwrap().binding(), first.binding());
    let second = member.visit(issuer.local_addr()).await.unwrap();
    assert_eq!(visits.recv().await.unwrap().binding(), second.binding());
    assert_ne!(first.binding(), second.binding());
}

#[tokio::test]
async fn only_an_issuer_takes_visits() {
    let member = bind(member(1));
    let error = Visit::from_new_socket(member.local_addr()).await;
    assert_eq!(error.unwrap_err(), LinkError::NoCommonVersion);
}

#[tokio::test]
async fn a_visitor_cannot_make_an_issuer_hold_a_long_message() {
    let (issuer, mut visits) = issuer();
    let visitor = Visit::from_new_socket(issuer.local_addr()).await.unwrap();
    visitor.send(&[0; 8193]).await.unwrap();
    let received = visits.recv().await.unwrap().receive().await;
    assert_eq!(received, Err(LinkError::TooLarge { limit: 8192 }));
}

#[tokio::test]
async fn an_issuer_gives_no_link_to_a_caller_without_a_certificate() {
    let (issuer, _visits) = issuer();
    let mut tls = visit::anonymous_tls();
    tls.alpn_protocols = vec![b"peerlot/1".to_vec()];
    let tls = Arc::new(QuicClientConfig::try_from(tls).unwrap());
    let caller = bind(member(2));
    let config = quic::client(tls, quic::transport(false));
    let _dial = caller
        .shared
        .connect(&caller.shared.quic, issuer.local_addr(), config)
        .unwrap();
    let refused = issuer.accept().await.unwrap().unwrap_err();
    assert_eq!(refused.error, LinkError::KeyNotHeld);
}
