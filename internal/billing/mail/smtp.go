package mail

import (
	"context"
	"crypto/tls"
	"errors"
	"fmt"
	"io"
	"net"
	"net/textproto"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/wneessen/go-mail/smtp"

	"github.com/tollgate-gateway/tollgate/internal/billing/notify"
)

// maxReplies bounds all that is read from one connection, with its certificates.
const maxReplies = 256 << 10

// A step is a part of the dialogue, as an error names it.
type step string

const (
	greeting   step = "the connection"
	encryption step = "STARTTLS"
	login      step = "the user and password"
	returnPath step = "the from address"
	recipient  step = "a recipient"
	content    step = "a mail's content"
)

// A limitedConn ends after so many bytes have been read.
type limitedConn struct {
	net.Conn
	limited io.Reader
}

func (c limitedConn) Read(p []byte) (int, error) { return c.limited.Read(p) }

// submit sends one mail over a connection of its own.
func (s *Server) submit(ctx context.Context, e envelope) error {
	tcp, err := new(net.Dialer).DialContext(ctx, "tcp", net.JoinHostPort(s.host, s.port))
	if err != nil {
		return s.failure(ctx, greeting, err)
	}
	defer tcp.Close()
	stop := context.AfterFunc(ctx, func() { _ = tcp.Close() })
	defer stop()
	var conn net.Conn = limitedConn{tcp, io.LimitReader(tcp, maxReplies)}
	if s.implicitTLS {
		conn = tls.Client(conn, s.tlsConfig())
	}
	client, err := smtp.NewClient(conn, s.host)
	if err != nil {
		return s.failure(ctx, greeting, err)
	}
	if failed, err := s.converse(client, e); err != nil {
		return s.failure(ctx, failed, err)
	}
	_ = tcp.SetDeadline(time.Now().Add(time.Second))
	_ = client.Quit() // the server has taken the mail
	return nil
}

// converse returns the step that has failed.
func (s *Server) converse(client *smtp.Client, e envelope) (step, error) {
	if err := client.Hello(domainOf(e.from)); err != nil {
		return greeting, err
	}
	if s.StartTLS {
		if offered, _ := client.Extension("STARTTLS"); !offered {
			return encryption, &notify.Failure{Reason: "the mail server does not offer STARTTLS; use smtps://, or add `starttls off` to send in the clear"}
		}
		if err := client.StartTLS(s.tlsConfig()); err != nil {
			return encryption, err
		}
	}
	if err := s.logIn(client); err != nil {
		return login, err
	}
	if offered, _ := client.Extension("SMTPUTF8"); !offered && !isASCII(e.to) {
		return recipient, &notify.Failure{Reason: "the mail server lacks SMTPUTF8, which a recipient's address needs", Rejected: true, Permanent: true}
	}
	client.SkipSMTPUTF8(isASCII(e.to)) // or else the mail would bounce at a later server that lacks it
	if err := client.Mail("<" + e.from + ">"); err != nil {
		return returnPath, err
	}
	if err := client.Rcpt("<" + e.to + ">"); err != nil {
		return recipient, err
	}
	data, err := client.Data()
	if err != nil {
		return content, err
	}
	if _, err := data.Write(e.message); err != nil {
		return content, err
	}
	return content, data.Close()
}

// logIn lets the password go in the clear, since by now the connection has what TLS the operator has asked for.
func (s *Server) logIn(client *smtp.Client) error {
	if s.user == "" {
		return nil
	}
	_, offered := client.Extension("AUTH")
	switch mechanisms := strings.Fields(strings.ToUpper(offered)); {
	case slices.Contains(mechanisms, "PLAIN"):
		return client.Auth(smtp.PlainAuth("", s.user, s.password, s.host, true))
	case slices.Contains(mechanisms, "LOGIN"):
		return client.Auth(smtp.LoginAuth(s.user, s.password, s.host, true))
	case !s.Encrypted():
		return &notify.Failure{Reason: "the mail server offers neither AUTH PLAIN nor AUTH LOGIN in the clear; add `starttls required`"}
	}
	return &notify.Failure{Reason: "the mail server offers neither AUTH PLAIN nor AUTH LOGIN"}
}

// failure passes on only those errors that cannot quote the server, whose words may hold an address or the password.
func (s *Server) failure(ctx context.Context, failed step, err error) error {
	if own, ok := errors.AsType[*notify.Failure](err); ok {
		return own
	}
	if reply, ok := errors.AsType[*textproto.Error](err); ok {
		return replyFailure(failed, reply)
	}
	if ctx.Err() != nil && failed == greeting && !s.implicitTLS {
		return errors.New("the mail server has not answered in time; if its port expects TLS at once, start the URL with smtps://")
	}
	if ctx.Err() != nil {
		// A server that looks a recipient's domain up can be slow over that one alone.
		return &notify.Failure{Reason: "the mail server has not answered in time to " + string(failed), Rejected: failed == recipient}
	}
	if cause, ok := errors.AsType[*net.OpError](err); ok {
		return cause
	}
	if cause, ok := errors.AsType[*tls.CertificateVerificationError](err); ok {
		return cause
	}
	if _, ok := errors.AsType[tls.RecordHeaderError](err); ok && s.implicitTLS {
		return errors.New("the mail server does not begin with TLS on that port; start the URL with smtp://")
	}
	return fmt.Errorf("the mail server has given no valid reply to %s", failed)
}

var enhancedCode = regexp.MustCompile(`^[245]\.\d{1,3}\.\d{1,3}\b`)

// noSuchMailbox has the enhanced codes (RFC 3463) that can only be about the recipient. Any
// other refusal, such as of relaying, may be of a setting that the operator can mend.
var noSuchMailbox = []string{"5.1.1", "5.1.2", "5.1.3", "5.1.6", "5.1.10", "5.2.1"}

// These replies are about the connection, whichever command they follow.
const (
	codeClosing      = 421
	codeLoginMissing = 530
)

func replyFailure(failed step, reply *textproto.Error) error {
	enhanced := enhancedCode.FindString(reply.Msg)
	return &notify.Failure{
		Reason:    strings.TrimSpace(fmt.Sprintf("the mail server has refused %s with %d %s", failed, reply.Code, enhanced)),
		Rejected:  (failed == recipient || failed == content) && reply.Code != codeClosing && reply.Code != codeLoginMissing,
		Permanent: failed == recipient && reply.Code/100 == 5 && slices.Contains(noSuchMailbox, enhanced),
	}
}
