package mail

import (
	"bytes"
	"errors"
	"fmt"
	"mime"
	"mime/quotedprintable"
	netmail "net/mail"
	"strings"
	"time"
	"unicode"
)

// An envelope is a mail that is ready for a server.
type envelope struct {
	from, to string
	message  []byte
}

// ParseFrom reads an address with or without a name. No error quotes it.
func ParseFrom(text string) (netmail.Address, error) {
	from, err := netmail.ParseAddress(text)
	if err != nil || !isASCII(from.Address) || !isBare(from.Address) {
		return netmail.Address{}, errors.New(`want one address in ASCII, such as billing@example.com or "Acme <billing@example.com>"`)
	}
	return *from, nil
}

// isBare reports whether address can stand between angle brackets as it is.
func isBare(address string) bool {
	parsed, err := netmail.ParseAddress(address)
	return err == nil && parsed.Address == address && !strings.ContainsFunc(address, unicode.IsControl)
}

func isASCII(text string) bool {
	return !strings.ContainsFunc(text, func(r rune) bool { return r > unicode.MaxASCII })
}

func domainOf(address string) string { return address[strings.LastIndexByte(address, '@')+1:] }

// newEnvelope takes the id and the date of the event, so that a mail program can tell a repeat.
func newEnvelope(from netmail.Address, to, id string, date time.Time, l letter) (envelope, error) {
	if !isBare(to) {
		return envelope{}, errors.New("a license's email address is not one that mail can go to")
	}
	var message bytes.Buffer
	for _, header := range [][2]string{
		{"From", from.String()},
		{"To", "<" + to + ">"},
		{"Subject", strings.ReplaceAll(mime.QEncoding.Encode("utf-8", l.subject), "?= =?", "?=\r\n =?")},
		{"Date", date.UTC().Format(time.RFC1123Z)},
		{"Message-ID", "<" + id + "@" + domainOf(from.Address) + ">"},
		{"Auto-Submitted", "auto-generated"},
		{"X-Auto-Response-Suppress", "OOF, AutoReply"},
		{"MIME-Version", "1.0"},
		{"Content-Type", "text/plain; charset=utf-8"},
		{"Content-Transfer-Encoding", "quoted-printable"},
	} {
		fmt.Fprintf(&message, "%s: %s\r\n", header[0], header[1])
	}
	message.WriteString("\r\n")
	body := quotedprintable.NewWriter(&message)
	_, _ = body.Write([]byte(l.text())) // a buffer takes all
	_ = body.Close()
	return envelope{from.Address, to, message.Bytes()}, nil
}
