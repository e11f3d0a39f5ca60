package smtptest

import (
	"bytes"
	"encoding/json"
	"io"
	"mime"
	"mime/quotedprintable"
	"net/mail"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"time"
)

// A Mail is one that the server has accepted.
type Mail struct {
	// From and To are the envelope's.
	From string
	To   []string
	Raw  []byte
	TLS  bool
	// Mechanism is how the client has logged in, or "".
	Mechanism string

	Header mail.Header
	// Subject and Text are decoded. Text's lines end in \n.
	Subject, Text string
}

var webAddress = regexp.MustCompile(`https?://\S+`)

// Links returns the web addresses in the text.
func (m Mail) Links() []string { return webAddress.FindAllString(m.Text, -1) }

func (m *Mail) decode() error {
	parsed, err := mail.ReadMessage(bytes.NewReader(m.Raw))
	if err != nil {
		return err
	}
	m.Header = parsed.Header
	if m.Subject, err = new(mime.WordDecoder).DecodeHeader(m.Header.Get("Subject")); err != nil {
		return err
	}
	body := parsed.Body
	if strings.EqualFold(m.Header.Get("Content-Transfer-Encoding"), "quoted-printable") {
		body = quotedprintable.NewReader(body)
	}
	text, err := io.ReadAll(body)
	m.Text = strings.ReplaceAll(string(text), "\r\n", "\n")
	return err
}

// Mails returns all that the server has accepted, in order.
func (s *Server) Mails() (mails []Mail) {
	s.t.Helper()
	lines, err := os.ReadFile(filepath.Join(s.dir, "mails.jsonl"))
	s.check(err)
	for line := range bytes.Lines(lines) {
		if !bytes.HasSuffix(line, []byte("\n")) { // it is being written
			break
		}
		var m Mail
		s.check(json.Unmarshal(line, &m))
		s.check(m.decode())
		mails = append(mails, m)
	}
	return mails
}

// To returns the mails to address whose subject has the given text.
func (s *Server) To(address, subject string) []Mail {
	s.t.Helper()
	return slices.DeleteFunc(s.Mails(), func(m Mail) bool {
		return !slices.Contains(m.To, address) || !strings.Contains(m.Subject, subject)
	})
}

// waitTimeout outlasts the lease that a killed node may have on an outbox.
const waitTimeout = 90 * time.Second

// Wait returns the first of [Server.To], once there is one.
func (s *Server) Wait(address, subject string) Mail {
	s.t.Helper()
	for deadline := time.Now().Add(waitTimeout); time.Now().Before(deadline); time.Sleep(20 * time.Millisecond) {
		if mails := s.To(address, subject); len(mails) > 0 {
			return mails[0]
		}
	}
	var got []string
	for _, m := range s.Mails() {
		got = append(got, strings.Join(m.To, ",")+": "+m.Subject)
	}
	s.t.Fatalf("no mail to %s about %q within %v; got %q", address, subject, waitTimeout, got)
	return Mail{}
}
