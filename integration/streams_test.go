package integration

import (
	"bufio"
	"context"
	"io"
	"net"
	"net/http"
	"testing"

	"github.com/coder/websocket"
	"google.golang.org/grpc"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/credentials/insecure"
	"google.golang.org/grpc/health"
	healthpb "google.golang.org/grpc/health/grpc_health_v1"
	"google.golang.org/grpc/metadata"
	"google.golang.org/grpc/status"
)

// openSocket returns a WebSocket that has echoed one message.
func (g *gateway) openSocket(key string) *websocket.Conn {
	g.t.Helper()
	ctx := g.t.Context()
	options := &websocket.DialOptions{HTTPHeader: http.Header{"Authorization": {"Bearer " + key}}}
	conn, _, err := websocket.Dial(ctx, "ws://"+g.address+"/socket", options) //nolint:bodyclose // the library does
	check(g.t, err)
	g.t.Cleanup(func() { _ = conn.CloseNow() })
	check(g.t, conn.Write(ctx, websocket.MessageText, []byte("hello")))
	_, echo, err := conn.Read(ctx)
	check(g.t, err)
	equal(g.t, "echo", string(echo), "hello")
	return conn
}

// openEvents returns an event stream whose first event has arrived.
func (g *gateway) openEvents(key string) io.ReadCloser {
	g.t.Helper()
	resp, err := g.client.Do(g.request(http.MethodGet, "/events", key, nil))
	check(g.t, err)
	g.t.Cleanup(func() { resp.Body.Close() })
	equal(g.t, "first event", must(bufio.NewReader(resp.Body).ReadString('\n')), "data: first\n")
	return resp.Body
}

// grpcRoute starts a gRPC health service and returns the directive that leads to
// it. A call to any other service stays open, and gets not even headers.
func grpcRoute(t *testing.T) string {
	l := must(net.Listen("tcp", "127.0.0.1:0"))
	server := grpc.NewServer(grpc.UnknownServiceHandler(func(_ any, stream grpc.ServerStream) error {
		<-stream.Context().Done()
		return nil
	}))
	healthpb.RegisterHealthServer(server, health.NewServer())
	go func() { _ = server.Serve(l) }() // until Stop
	t.Cleanup(server.Stop)
	return "\nreverse_proxy /grpc.* h2c://" + l.Addr().String() + "\n"
}

func (g *gateway) grpcClient(key string) (context.Context, healthpb.HealthClient) {
	ctx, conn := g.grpcConn(key)
	return ctx, healthpb.NewHealthClient(conn)
}

func (g *gateway) grpcConn(key string) (context.Context, *grpc.ClientConn) {
	conn := must(grpc.NewClient(g.address, grpc.WithTransportCredentials(insecure.NewCredentials())))
	ctx, cancel := context.WithTimeout(g.t.Context(), patience)
	g.t.Cleanup(func() { cancel(); conn.Close() })
	return metadata.AppendToOutgoingContext(ctx, "authorization", "Bearer "+key), conn
}

func (g *gateway) grpcCall(key string) codes.Code {
	ctx, client := g.grpcClient(key)
	_, err := client.Check(ctx, &healthpb.HealthCheckRequest{})
	return status.Code(err)
}

// openWatch returns a gRPC stream whose first message has arrived.
func (g *gateway) openWatch(key string) healthpb.Health_WatchClient {
	g.t.Helper()
	ctx, client := g.grpcClient(key)
	stream := must(client.Watch(ctx, &healthpb.HealthCheckRequest{}))
	equal(g.t, "first message", must(stream.Recv()).GetStatus(), healthpb.HealthCheckResponse_SERVING)
	return stream
}

func TestStreamsPassThrough(t *testing.T) {
	t.Parallel()
	g := start(t, setup{site: "license {\nKEYSAT\nrequire pro\n}\nreverse_proxy UPSTREAM" + grpcRoute(t)})
	key := issue("pro").key
	g.openSocket(key)
	g.openEvents(key)
	g.openWatch(key)
	equal(t, "good key", g.grpcCall(key), codes.OK)
	equal(t, "no key", g.grpcCall(""), codes.Unauthenticated)
	equal(t, "bad key", g.grpcCall("bad"), codes.Unauthenticated)
	equal(t, "no entitlement", g.grpcCall(issue().key), codes.PermissionDenied)
}

func TestUploadIsNotBuffered(t *testing.T) {
	t.Parallel()
	g := start(t, setup{license: "KEYSAT"})
	body, feed := io.Pipe()
	done := make(chan *reply)
	go func() { done <- g.do(g.request(http.MethodPut, "/", issue().key, body)) }()
	chunk := make([]byte, 1<<20)
	must(feed.Write(chunk))
	eventually(t, "the start has arrived before the end is sent", func() bool { return g.upstream.bodyBytes.Load() > 0 })
	for range 63 {
		must(feed.Write(chunk))
	}
	feed.Close()
	equal(t, "size", (<-done).passes().BodySize, 64<<20)
}
