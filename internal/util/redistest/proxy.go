package redistest

import (
	"bytes"
	"net"
	"strings"
	"sync"
	"sync/atomic"
)

// A Proxy is a network to one [Server] that can be made to fail.
type Proxy struct {
	// URL is the server's, by way of the proxy.
	URL string

	mu    sync.Mutex
	cut   bool
	conns []net.Conn
	// lose is the text whose next command gets no reply, or nil.
	lose      atomic.Pointer[string]
	lost      atomic.Int64
	gathering atomic.Pointer[gathering]
}

// A gathering holds commands until enough of them wait.
type gathering struct {
	text    string
	missing atomic.Int64
	full    chan struct{}
}

func (g *gathering) join(command []byte) {
	if !bytes.Contains(command, []byte(g.text)) {
		return
	}
	if g.missing.Add(-1) == 0 {
		close(g.full)
	}
	<-g.full
}

// Proxy starts a proxy to the server.
func (s *Server) Proxy() *Proxy {
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	s.check(err)
	p := &Proxy{URL: strings.Replace(s.URL, s.Addr, listener.Addr().String(), 1)}
	s.t.Cleanup(func() {
		listener.Close()
		p.Cut()
	})
	go func() {
		for {
			client, err := listener.Accept()
			if err != nil {
				return
			}
			go p.serve(client, s.Addr)
		}
	}()
	return p
}

// Cut closes all connections, and each new one until [Proxy.Restore].
func (p *Proxy) Cut() {
	p.mu.Lock()
	defer p.mu.Unlock()
	for _, conn := range p.conns {
		conn.Close()
	}
	p.cut, p.conns = true, nil
}

// Restore accepts connections again after [Proxy.Cut].
func (p *Proxy) Restore() {
	p.mu.Lock()
	defer p.mu.Unlock()
	p.cut = false
}

// LoseReply lets the next command that contains text run, and then closes its
// connection in place of the reply.
func (p *Proxy) LoseReply(text string) { p.lose.Store(&text) }

// Gather holds the commands that contain text until n of them wait at once.
func (p *Proxy) Gather(text string, n int) {
	g := &gathering{text: text, full: make(chan struct{})}
	g.missing.Store(int64(n))
	p.gathering.Store(g)
}

// Lost returns the number of replies lost.
func (p *Proxy) Lost() int { return int(p.lost.Load()) }

func (p *Proxy) serve(client net.Conn, addr string) {
	defer client.Close()
	server, err := net.Dial("tcp", addr)
	if err != nil {
		return
	}
	defer server.Close()
	p.mu.Lock()
	cut := p.cut
	p.conns = append(p.conns, client)
	p.mu.Unlock()
	if cut {
		return
	}
	var dropReply atomic.Bool
	go relay(server, client, func(command []byte) bool {
		if text := p.lose.Load(); text != nil && bytes.Contains(command, []byte(*text)) && p.lose.CompareAndSwap(text, nil) {
			dropReply.Store(true)
		}
		if g := p.gathering.Load(); g != nil {
			g.join(command)
		}
		return true
	})
	relay(client, server, func([]byte) bool {
		if dropReply.Load() {
			p.lost.Add(1)
			return false
		}
		return true
	})
}

func relay(to, from net.Conn, pass func([]byte) bool) {
	defer to.Close()
	for buffer := make([]byte, 64<<10); ; {
		n, err := from.Read(buffer)
		if err != nil || !pass(buffer[:n]) {
			return
		}
		if _, err := to.Write(buffer[:n]); err != nil {
			return
		}
	}
}
