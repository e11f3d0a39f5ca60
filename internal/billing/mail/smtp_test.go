package mail

import (
	"context"
	"crypto/x509"
	"errors"
	"fmt"
	"io"
	"net"
	"os"
	"strings"
	"testing"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
	"github.com/tollgate-gateway/tollgate/internal/util/smtptest"
)

func TestParseServer(t *testing.T) {
	for address, want := range map[string]Server{
		"smtp://mail.example.com":                       {StartTLS: true, host: "mail.example.com", port: "587"},
		"smtp://localhost.example.com:25/":              {StartTLS: true, host: "localhost.example.com", port: "25"},
		"smtp://localhost:25":                           {host: "localhost", port: "25"},
		"smtp://[::1]:25":                               {host: "::1", port: "25"},
		"smtps://a%3Ab:c%25@mail.example.com":           {implicitTLS: true, host: "mail.example.com", port: "465", user: "a:b", password: "c%"},
		"smtp://me@example.com:a/b+c#d?:@e@127.0.0.1:1": {host: "127.0.0.1", port: "1", user: "me@example.com", password: "a/b+c#d?:@e"},
	} {
		same(t, address, *must(ParseServer(address)), want)
	}
}

func testEnvelope(to string) envelope {
	return must(newEnvelope(must(ParseFrom("billing@example.com")), to, "id", time.Now(), letter{"Grüße", []string{".\n.dot", strings.Repeat("é=", 600)}}))
}

func clientOf(server *smtptest.Server, security smtptest.Security) *Server {
	s := must(ParseServer(server.URL))
	s.StartTLS = security == smtptest.StartTLS
	s.Roots = x509.NewCertPool()
	s.Roots.AppendCertsFromPEM(must(os.ReadFile(server.CA)))
	return s
}

func fails(t *testing.T, err error, reason string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), reason) || strings.Contains(err.Error(), "CANARY") {
		t.Errorf("got %v, want a failure that says %q", err, reason)
	}
}

func TestTLSAndLogin(t *testing.T) {
	for _, c := range []struct {
		security      smtptest.Security
		without, with string
	}{{smtptest.Plain, "LOGIN", "PLAIN"}, {smtptest.StartTLS, "PLAIN", "LOGIN"}, {smtptest.TLS, "", "PLAIN"}} {
		server := smtptest.Start(t, smtptest.Options{Security: c.security, User: "me@example.com", Password: "CANARY/%:@", WithoutMechanisms: []string{c.without}})
		s, e := clientOf(server, c.security), testEnvelope("ada@example.com")
		same(t, "the error", s.submit(t.Context(), e), nil)
		m := server.Wait("ada@example.com", "Grüße")
		same(t, "how", fmt.Sprint(m.TLS, m.Mechanism, m.From), fmt.Sprint(c.security != smtptest.Plain, c.with, "billing@example.com"))
		same(t, "the bytes", string(m.Raw), string(e.message))

		s.password = "CANARY"
		fails(t, s.submit(t.Context(), e), "refused the user and password with 535 5.7.8")
		s.Roots = x509.NewCertPool()
		switch c.security {
		case smtptest.Plain:
			s.StartTLS = true
			fails(t, s.submit(t.Context(), e), "does not offer STARTTLS")
			s.implicitTLS = true
			fails(t, s.submit(t.Context(), e), "start the URL with smtp://")
		case smtptest.StartTLS:
			fails(t, s.submit(t.Context(), e), "unknown authority")
			s.StartTLS = false
			fails(t, s.submit(t.Context(), e), "add `starttls required`")
		case smtptest.TLS:
			fails(t, s.submit(t.Context(), e), "unknown authority")
		}
		same(t, "mails", len(server.Mails()), 1)
	}
}

func TestReplies(t *testing.T) {
	const to = "CANARY@example.com"
	server := smtptest.Start(t, smtptest.Options{ASCIIOnly: true})
	s := clientOf(server, smtptest.Plain)
	for _, c := range []struct {
		command, reply      string
		rejected, permanent bool
	}{
		{"RCPT " + to, "550 5.1.1", true, true},
		{"RCPT " + to, "554 5.7.1", true, false}, // relaying is denied
		{"RCPT " + to, "550", true, false},
		{"RCPT " + to, "450 4.2.0", true, false},
		{"RCPT " + to, "421 4.3.2", false, false},
		{"RCPT " + to, "530 5.7.0", false, false},
		{"DATA", "554 5.1.1", true, false},
		{"DATA", "451 4.3.0", true, false},
		{"MAIL", "550 5.1.1", false, false},
	} {
		server.Reply(c.command, c.reply+" <"+to+"> is refused")
		err := s.submit(t.Context(), testEnvelope(to))
		fails(t, err, " with "+c.reply)
		failure, _ := errors.AsType[*notify.Failure](err)
		same(t, c.command+" "+c.reply, []bool{failure.Rejected, failure.Permanent}, []bool{c.rejected, c.permanent})
		server.Reply(c.command, "")
	}
	fails(t, s.submit(t.Context(), testEnvelope("CANARYé@example.com")), "lacks SMTPUTF8")
	same(t, "mails", len(server.Mails()), 0)

	server = smtptest.Start(t, smtptest.Options{})
	same(t, "with SMTPUTF8", clientOf(server, smtptest.Plain).submit(t.Context(), testEnvelope("é@example.com")), nil)
	server.Wait("é@example.com", "")
}

func TestAServerThatMisbehaves(t *testing.T) {
	for reason, serve := range map[string]func(conn net.Conn, timeOut func()){
		"has not answered in time": func(conn net.Conn, timeOut func()) {
			timeOut()
			_, _ = io.Copy(io.Discard, conn)
		},
		"no valid reply": func(conn net.Conn, _ func()) { _, _ = io.WriteString(conn, "CANARY\r\n") },
		"no valid reply to the connection": func(conn net.Conn, _ func()) {
			for err := error(nil); err == nil; {
				_, err = io.WriteString(conn, "220-"+strings.Repeat("CANARY", 100)+"\r\n")
			}
		},
	} {
		listener := must(net.Listen("tcp", "127.0.0.1:0"))
		ctx, cancel := context.WithCancel(t.Context())
		go func() {
			if conn, err := listener.Accept(); err == nil {
				serve(conn, cancel)
				conn.Close()
			}
		}()
		fails(t, must(ParseServer("smtp://"+listener.Addr().String())).submit(ctx, testEnvelope("ada@example.com")), reason)
		cancel()
		listener.Close()
	}
}
