// Hello offers an HTTP service called "hello", and calls a random peer's once a second. Run it
// beside two or more nodes. It carries on when its daemon restarts.
//
//	go generate generate.go
//	go mod tidy
//	go run . -socket /tmp/net/node-1/api.sock
package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"net"
	"net/http"
	"os"
	"time"

	"google.golang.org/grpc"
	"google.golang.org/grpc/backoff"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	peerlotv1 "peerlot/v1"
)

const (
	service = "hello"
	timeout = 5 * time.Second
	retry   = 250 * time.Millisecond
)

func main() {
	socket := os.Getenv("PEERLOT_SOCKET")
	if socket == "" {
		socket = "/run/peerlot/api.sock"
	}
	flag.StringVar(&socket, "socket", socket, "the daemon's API socket")
	flag.Parse()

	daemon, err := dial(socket)
	if err != nil {
		log.Fatal(err)
	}
	peers := peerlotv1.NewPeerServiceClient(daemon)
	port, err := serve(peers)
	if err != nil {
		log.Fatal(err)
	}
	go func() {
		log.Fatal(offer(peerlotv1.NewRegistryServiceClient(daemon), port))
	}()

	for range time.Tick(time.Second) {
		if err := callPeer(peers); err != nil {
			log.Print(err)
		}
	}
}

// dial works with old releases of gRPC too. From 1.63, grpc.NewClient takes "unix:" + socket.
func dial(socket string) (*grpc.ClientConn, error) {
	return grpc.Dial("localhost",
		grpc.WithInsecure(),
		grpc.WithContextDialer(func(ctx context.Context, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, "unix", socket)
		}),
		// By default the pause between attempts to reconnect grows to two minutes.
		grpc.WithConnectParams(grpc.ConnectParams{
			Backoff:           backoff.Config{BaseDelay: retry, Multiplier: 1, MaxDelay: retry},
			MinConnectTimeout: timeout,
		}),
	)
}

// serve starts a web server on the node's address, and returns its port.
func serve(peers peerlotv1.PeerServiceClient) (int, error) {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	state, err := peers.GetStatus(ctx, &peerlotv1.GetStatusRequest{})
	if err != nil {
		return 0, fmt.Errorf("cannot ask the daemon: %w", err)
	}
	host, _, err := net.SplitHostPort(state.Node.Addresses[0])
	if err != nil {
		return 0, err
	}
	listener, err := net.Listen("tcp", net.JoinHostPort(host, "0"))
	if err != nil {
		return 0, err
	}
	server := http.Server{
		ReadHeaderTimeout: timeout,
		Handler: http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
			fmt.Fprintf(w, "hello from %s", state.Node.Name)
		}),
	}
	go func() { log.Fatal(server.Serve(listener)) }()
	return listener.Addr().(*net.TCPAddr).Port, nil
}

// offer keeps the service registered, and returns only if the daemon refuses it for good.
func offer(registry peerlotv1.RegistryServiceClient, port int) error {
	for {
		err := holdLease(registry, port)
		code := status.Code(err)
		if err != io.EOF && code != codes.Unavailable && code != codes.ResourceExhausted {
			return fmt.Errorf("cannot offer %s: %w", service, err)
		}
		log.Printf("%s is withdrawn: %v", service, err)
		time.Sleep(retry)
	}
}

// holdLease waits for a daemon, and returns when the call ends. The open call is the lease, so the
// service is withdrawn however this process dies.
func holdLease(registry peerlotv1.RegistryServiceClient, port int) error {
	request := &peerlotv1.RegisterRequest{Name: service, Port: uint32(port)}
	lease, err := registry.Register(context.Background(), request, grpc.WaitForReady(true))
	if err != nil {
		return err
	}
	for {
		state, err := lease.Recv()
		if err != nil {
			return err
		}
		if state.Offered {
			log.Printf("%s is offered on port %d", service, port)
		} else {
			log.Printf("%s is not offered: %s", service, state.Reason)
		}
	}
}

// callPeer draws a peer that offers the service, and prints its answer.
func callPeer(peers peerlotv1.PeerServiceClient) error {
	ctx, cancel := context.WithTimeout(context.Background(), timeout)
	defer cancel()
	// With RequireHealthy a node that is cut off gives an error, and not an empty list.
	draw, err := peers.GetPeers(ctx, &peerlotv1.GetPeersRequest{Service: service, RequireHealthy: true})
	if err != nil {
		return err
	}
	if len(draw.Peers) == 0 {
		return fmt.Errorf("no peer offers %s yet", service)
	}
	if len(draw.Peers[0].Endpoints) == 0 {
		return errors.New("the daemon is too old to know of services")
	}
	endpoint := draw.Peers[0].Endpoints[0]

	client := http.Client{
		Timeout:   timeout,
		Transport: &http.Transport{DisableKeepAlives: true},
		// A peer has no say in what else this host calls.
		CheckRedirect: func(*http.Request, []*http.Request) error { return http.ErrUseLastResponse },
	}
	response, err := client.Get("http://" + endpoint)
	if err != nil {
		return err
	}
	defer response.Body.Close()
	answer, err := io.ReadAll(io.LimitReader(response.Body, 100))
	if err != nil {
		return err
	}
	fmt.Printf("%s says %q\n", endpoint, answer)
	return nil
}
