package sidecar

import (
	"fmt"
	"net/url"
	"regexp"
	"strconv"
	"strings"
	"time"

	"github.com/tollgate-gateway/tollgate/internal/issuer/keyfile"
)

const maxSeconds = 31 * 24 * 60 * 60

func (r *reader) number(key string, most int64) int64 {
	n, err := strconv.ParseInt(r.text(key), 10, 64)
	if err != nil || n < 1 || n > most {
		r.refuse(key, fmt.Sprintf("want a whole number from 1 to %d", most))
	}
	return n
}

func (r *reader) seconds(key string) time.Duration {
	return time.Duration(r.number(key, maxSeconds)) * time.Second
}

func (r *reader) boolean(key string) bool {
	on, err := strconv.ParseBool(r.text(key))
	if err != nil {
		r.refuse(key, "want true or false")
	}
	return on
}

func (r *reader) level(key string) string {
	switch level := strings.ToUpper(r.text(key)); level {
	case "TRACE":
		return "DEBUG"
	case "DEBUG", "INFO", "WARN", "ERROR":
		return level
	}
	r.refuse(key, "want trace, debug, info, warn or error")
	return ""
}

// secret reads text that goes in a header.
func (r *reader) secret(key string) string {
	text := r.text(key)
	if len(text) > 8192 || strings.ContainsFunc(text, func(c rune) bool { return c < ' ' || c > '~' }) {
		r.refuse(key, "want one line of up to 8192 printable ASCII characters")
	}
	return text
}

func (r *reader) publicKey(key string) string {
	text := r.text(key)
	if text == "" {
		return ""
	}
	if _, err := keyfile.Public(text); err != nil {
		r.refuse(key, err.Error())
	}
	return text
}

var plainPath = regexp.MustCompile(`^(/[A-Za-z0-9_~-][A-Za-z0-9_~.-]*)*$`)

func (r *reader) baseURL(key string) *url.URL {
	text := strings.TrimRight(r.text(key), "/")
	u, err := url.Parse(text)
	if err != nil || u.Scheme != "http" && u.Scheme != "https" || u.Hostname() == "" ||
		strings.ContainsAny(text, "@?#{}") || !plainPath.MatchString(u.EscapedPath()) {
		r.refuse(key, "want an http or https URL such as https://api.example.com/v1, with no user name, query or escapes")
		return new(url.URL)
	}
	return u
}
