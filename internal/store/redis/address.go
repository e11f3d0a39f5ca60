package redis

import (
	"cmp"
	"errors"
	"net"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
)

// An Address is where Redis is, and how to log in.
type Address struct {
	mode             string // "cluster", "sentinel", or "" to ask the server
	hosts            []string
	user, password   string
	sentinelPassword string
	master           string
	db               int
	secure           bool
}

var (
	urlShape = regexp.MustCompile(`^(rediss?|valkeys?|unix)(?:[+-](cluster|sentinel))?://(?:(.*)@)?([^/?@]*)([^?@]*)(?:\?([^@]*))?$`)
	errURL   = errors.New("want a URL such as redis://:password@host:6379/0, rediss://host, redis+cluster://host1,host2 or redis+sentinel://host1,host2/master")

	errNoMaster = errors.New("name the master that the Sentinels watch, as in redis+sentinel://host/master")
)

// ParseAddress reads a URL. Its errors do not quote it, since it holds a password.
func ParseAddress(text string) (Address, error) {
	m := urlShape.FindStringSubmatch(strings.TrimSpace(text))
	if m == nil {
		return Address{}, errURL
	}
	scheme, login, hosts, path := m[1], m[3], m[4], m[5]
	a := Address{mode: m[2], secure: scheme == "rediss" || scheme == "valkeys"}
	if strings.Contains(login, "sentinel_password=") { // its end would be taken for the host, and logged
		return a, errors.New("write an @ in the URL's query as %40")
	}
	user, password, both := strings.Cut(login, ":")
	if !both {
		user, password = "", user
	}
	a.user, a.password = unescape(user), unescape(password)
	query, err := url.ParseQuery(m[6])
	if err != nil {
		return a, errURL
	}
	for name := range query {
		if !slices.Contains([]string{"addr", "db", "master_name", "sentinel_password"}, name) {
			return a, errors.New("the URL's query may only set addr, db, master_name and sentinel_password")
		}
	}
	a.master, a.sentinelPassword = query.Get("master_name"), a.password
	if query.Has("sentinel_password") {
		a.sentinelPassword = query.Get("sentinel_password")
	}
	db := query.Get("db")
	switch parts := strings.FieldsFunc(path, func(r rune) bool { return r == '/' }); {
	case scheme == "unix":
		a.hosts = []string{path}
		if hosts != "" || path == "" || a.mode != "" || a.master != "" || query.Has("addr") {
			return a, errors.New("want a socket's whole path, as in unix:///run/redis.sock")
		}
	case a.mode == "sentinel" && a.master == "" && (len(parts) == 1 || len(parts) == 2):
		a.master, db = unescape(parts[0]), cmp.Or(strings.Join(parts[1:], ""), db)
	default:
		db = cmp.Or(strings.Join(parts, "/"), db)
	}
	if a.db, err = strconv.Atoi(cmp.Or(db, "0")); err != nil || a.db < 0 || a.db > 0 && a.mode == "cluster" {
		return a, errors.New("the URL's path must be the number of a database, and a cluster has only database 0")
	}
	switch {
	case a.master == "" && a.mode == "sentinel":
		return a, errNoMaster
	case a.master != "" && a.mode == "cluster":
		return a, errors.New("master_name is for Sentinels, and not for a cluster")
	case a.master != "":
		a.mode = "sentinel"
	}
	if scheme != "unix" {
		err = a.addHosts(append(strings.Split(hosts, ","), query["addr"]...))
	}
	return a, err
}

func (a *Address) addHosts(hosts []string) error {
	for _, host := range hosts {
		u, err := url.Parse("//" + host)
		if err != nil || u.Hostname() == "" || strings.ContainsAny(u.Hostname(), "[]") || u.Host != host {
			return errURL
		}
		port := "6379"
		if a.mode == "sentinel" {
			port = "26379"
		}
		port = cmp.Or(u.Port(), port)
		if n, err := strconv.ParseUint(port, 10, 16); err != nil || n == 0 {
			return errors.New("want a port from 1 to 65535")
		}
		a.hosts = append(a.hosts, net.JoinHostPort(u.Hostname(), port))
	}
	return nil
}

func unescape(text string) string {
	if plain, err := url.PathUnescape(text); err == nil {
		return plain
	}
	return text
}

// String names the database without the password.
func (a Address) String() string {
	return strings.Join(slices.DeleteFunc([]string{strings.Join(a.hosts, ","), a.master, strconv.Itoa(a.db)}, func(s string) bool { return s == "" }), "/")
}

// Secure reports whether connections use TLS.
func (a Address) Secure() bool { return a.secure }
