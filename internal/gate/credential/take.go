package credential

import (
	"encoding/base64"
	"errors"
	"fmt"
	"net/http"
	"net/url"
	"strings"

	"github.com/tollgate-gateway/tollgate/verify"
)

// Errors from [Taken.Key]. Their text is fit to show to the client.
var (
	ErrTwoKeys = errors.New("the request carries two different license keys; send only one")
	ErrTooLong = fmt.Errorf("the license key is longer than %d bytes; check that you sent only the key", verify.MaxKeySize)
)

// Taken is what has been removed from one request. Every license block that
// the request passes shares it, so a later block still finds the key.
type Taken struct {
	// Fingerprint is the machine that the client says it is, or "".
	Fingerprint string
	// SoleSubprotocol is the entry that held the key, if a WebSocket offered no other.
	SoleSubprotocol string

	cleaned bool
	own     http.Header // the client's X-License-* headers
	first   found
	others  []found
}

// found is what one carrier held.
type found struct {
	from     Carrier
	key      string
	conflict bool // it held two different keys
}

func (f *found) add(key string) {
	key = strings.TrimSpace(key)
	switch {
	case f.key == "":
		f.key = key
	case key != "" && key != f.key:
		f.conflict = true
	}
}

// Key removes the key from each of carriers and returns it, or "" if there is
// none. original is the URL as it arrived, which loses the key too.
func (t *Taken) Key(r *http.Request, original func() *url.URL, carriers []Carrier) (string, error) {
	var all found
	for _, c := range carriers {
		f := t.take(r, original, c)
		all.add(f.key)
		all.conflict = all.conflict || f.conflict
	}
	switch {
	case all.conflict:
		return "", ErrTwoKeys
	case len(all.key) > verify.MaxKeySize:
		return "", ErrTooLong
	}
	return all.key, nil
}

func (t *Taken) take(r *http.Request, original func() *url.URL, c Carrier) found {
	if t.first.from == c {
		return t.first
	}
	for _, f := range t.others {
		if f.from == c {
			return f
		}
	}
	f := found{from: c}
	switch c.Kind {
	case Bearer, Basic:
		f.takeAuthorization(r.Header)
	case Header:
		f.takeHeader(r.Header)
		f.takeHeader(t.own)
	case Query:
		f.takeQuery(r.URL)
		if u := original(); u != nil {
			sent := u.RawQuery
			f.takeQuery(u)
			if u.RawQuery != sent {
				// A rewrite such as /index.php?route={uri} has copied the query, escaped.
				r.URL.RawQuery = strings.ReplaceAll(r.URL.RawQuery, url.QueryEscape(sent), url.QueryEscape(u.RawQuery))
			}
		}
		cleanReferer(r.Header, c)
	case Cookie:
		f.takeCookie(r.Header)
	case Subprotocol:
		t.SoleSubprotocol = f.takeSubprotocol(r.Header)
	}
	if t.first.from == (Carrier{}) {
		t.first = f
	} else {
		t.others = append(t.others, f)
	}
	return f
}

func (f *found) takeHeader(h http.Header) {
	for _, value := range h[f.from.Name] {
		if key, ok := bearerKey(value); ok && f.from.Name == "Authorization" {
			value = key
		}
		f.add(value)
	}
	delete(h, f.from.Name)
}

// takeAuthorization leaves other schemes, which are the application's own.
func (f *found) takeAuthorization(h http.Header) {
	parse := bearerKey
	if f.from.Kind == Basic {
		parse = basicKey
	}
	var kept []string
	for _, value := range h["Authorization"] {
		if key, ok := parse(value); ok {
			f.add(key)
		} else {
			kept = append(kept, value)
		}
	}
	replace(h, "Authorization", kept)
}

func scheme(value string) (name, rest string) {
	for i := range len(value) {
		if value[i] == ' ' || value[i] == '\t' {
			return value[:i], value[i+1:]
		}
	}
	return value, ""
}

func bearerKey(value string) (string, bool) {
	name, key := scheme(value)
	return key, strings.EqualFold(name, "Bearer") || strings.EqualFold(name, "License")
}

// basicKey returns the password, or the user name if that is all there is.
func basicKey(value string) (string, bool) {
	name, encoded := scheme(value)
	if !strings.EqualFold(name, "Basic") {
		return "", false
	}
	pair, err := base64.RawStdEncoding.DecodeString(strings.Trim(encoded, " ="))
	if err != nil {
		return "", true
	}
	user, password, _ := strings.Cut(string(pair), ":")
	if password == "" {
		return user, true
	}
	return password, true
}

// takeQuery leaves the other parameters byte for byte, since they may be signed.
func (f *found) takeQuery(u *url.URL) {
	var kept []string
	for pair := range strings.SplitSeq(u.RawQuery, "&") {
		name, value, _ := strings.Cut(pair, "=")
		name, _ = url.QueryUnescape(name)
		if name == f.from.Name {
			f.add(unescape(value))
		} else {
			kept = append(kept, pair)
		}
	}
	u.RawQuery = strings.Join(kept, "&")
}

// cleanReferer removes c's parameter from the address of the page that a
// browser came from. A key there is not one that the client presents.
func cleanReferer(h http.Header, c Carrier) {
	for i, referer := range h["Referer"] {
		address, _, _ := strings.Cut(referer, "#")
		page, query, _ := strings.Cut(address, "?")
		u, discarded := url.URL{RawQuery: query}, found{from: c}
		discarded.takeQuery(&u)
		if u.RawQuery == query {
			continue
		}
		if u.RawQuery != "" {
			page += "?" + u.RawQuery
		}
		h["Referer"][i] = page + referer[len(address):]
	}
}

func (f *found) takeCookie(h http.Header) {
	var lines []string
	for _, line := range h["Cookie"] {
		var kept []string
		for pair := range strings.SplitSeq(line, ";") {
			if name, value, _ := strings.Cut(pair, "="); strings.TrimSpace(name) == f.from.Name {
				f.add(unescape(strings.Trim(value, `" `)))
			} else {
				kept = append(kept, pair)
			}
		}
		line = strings.TrimSpace(strings.Join(kept, ";"))
		if line != "" {
			lines = append(lines, line)
		}
	}
	replace(h, "Cookie", lines)
}

// unescape keeps a plus sign, which keys contain and spaces they do not.
func unescape(s string) string {
	if plain, err := url.PathUnescape(s); err == nil {
		return plain
	}
	return s
}

func replace(h http.Header, name string, values []string) {
	if values == nil {
		delete(h, name)
	} else {
		h[name] = values
	}
}
