package smtptest

import (
	"net/smtp"
	"slices"
	"strings"
	"testing"
)

func TestMailsAreDecodedAndOutlastARestart(t *testing.T) {
	s := Start(t, Options{User: "ada", Password: "secret"})
	send := func(password, to string) error {
		const message = "Subject: =?utf-8?q?Gr=C3=BC=C3=9Fe?=\r\nContent-Transfer-Encoding: quoted-printable\r\n\r\nsee https://example.com/?a=3D=\r\nb\r\n"
		return smtp.SendMail(s.Addr, smtp.PlainAuth("", "ada", password, "127.0.0.1"), "from@example.com", []string{to}, []byte(message))
	}
	s.Reply("RCPT gone@example.com", "550 5.1.1 no such user")
	if err := send("wrong", "to@example.com"); err == nil || !strings.HasPrefix(err.Error(), "535") {
		t.Errorf("a wrong password: got %v", err)
	}
	if err := send("secret", "gone@example.com"); err == nil || !strings.HasPrefix(err.Error(), "550") {
		t.Errorf("a chosen reply: got %v", err)
	}
	s.check(send("secret", "to@example.com"))
	s.Restart()
	s.check(send("secret", "other@example.com"))
	m := s.Wait("to@example.com", "Grüße")
	if !slices.Equal(m.Links(), []string{"https://example.com/?a=b"}) || m.Mechanism != "PLAIN" || m.TLS || len(s.Mails()) != 2 {
		t.Errorf("got %+v, of %d", m, len(s.Mails()))
	}
}
