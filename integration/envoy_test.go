package integration

import (
	"io"
	"maps"
	"net"
	"net/http"
	"net/http/httputil"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"testing"

	"go.yaml.in/yaml/v3"
)

// An envoyNode is a part of Envoy's configuration.
type envoyNode struct{ *yaml.Node }

// all returns the values of each field of this name, at any depth.
func (n envoyNode) all(name string) (found []envoyNode) {
	for i, child := range n.Content {
		if n.Kind == yaml.MappingNode && i%2 == 1 && n.Content[i-1].Value == name {
			found = append(found, envoyNode{child})
		} else {
			found = append(found, envoyNode{child}.all(name)...)
		}
	}
	return found
}

// first returns an empty node if there is no such field.
func (n envoyNode) first(name string) envoyNode {
	return append(n.all(name), envoyNode{new(yaml.Node)})[0]
}

func (n envoyNode) address() string {
	socket := n.first("socket_address")
	return net.JoinHostPort(socket.first("address").Value, socket.first("port_value").Value)
}

// lists reports whether a list of patterns has the header.
func (n envoyNode) lists(header string) bool {
	header = strings.ToLower(header)
	return slices.ContainsFunc(n.all("exact"), func(p envoyNode) bool { return p.Value == header }) ||
		slices.ContainsFunc(n.all("prefix"), func(p envoyNode) bool { return strings.HasPrefix(header, p.Value) })
}

// A fakeEnvoy does with a configuration what Envoy's ext_authz filter does with an http_service.
type fakeEnvoy struct {
	config    envoyNode
	clusters  map[string]string
	transport http.Transport
}

func serveAsEnvoy(t *testing.T, config string) {
	t.Helper()
	e := &fakeEnvoy{config: envoyNode{new(yaml.Node)}, clusters: map[string]string{}}
	check(t, yaml.Unmarshal([]byte(config), e.config.Node))
	for _, cluster := range e.config.all("load_assignment") {
		e.clusters[cluster.first("cluster_name").Value] = cluster.address()
	}
	server, listener := &http.Server{Handler: e, ReadHeaderTimeout: patience}, must(net.Listen("tcp", e.config.first("listeners").address()))
	go func() { _ = server.Serve(listener) }()
	t.Cleanup(func() {
		server.Close()
		e.transport.CloseIdleConnections()
	})
}

func (e *fakeEnvoy) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	client, _, _ := net.SplitHostPort(r.RemoteAddr)
	r.Header.Set("X-Forwarded-For", strings.Join(append(r.Header["X-Forwarded-For"], client), ","))
	r.Header.Set("X-Forwarded-Proto", "http")
	maps.DeleteFunc(r.Header, func(name string, _ []string) bool { return strings.Contains(name, "_") })
	for token := range strings.SplitSeq(r.Header.Get("Connection"), ",") { // before any filter
		if token = strings.TrimSpace(token); !strings.EqualFold(token, "upgrade") {
			r.Header.Del(token)
			r.Header.Del("Connection")
		}
	}
	routes := e.config.first("routes").Content
	route := envoyNode{routes[slices.IndexFunc(routes, func(n *yaml.Node) bool {
		match := envoyNode{n}.first("match")
		return match.first("path").Value == r.URL.EscapedPath() || match.first("prefix").Value == "/"
	})]}
	if route.first("disabled").Value != "true" && !e.ask(w, r) {
		return
	}
	for _, added := range route.all("header") {
		r.Header.Add(added.first("key").Value, added.first("value").Value)
	}
	for _, name := range route.first("request_headers_to_remove").Content {
		r.Header.Del(name.Value)
	}
	hide := func(answer *http.Response) error {
		for _, name := range route.first("response_headers_to_remove").Content {
			answer.Header.Del(name.Value)
		}
		return nil
	}
	target := &url.URL{Scheme: "http", Host: e.clusters[route.first("cluster").Value]}
	(&httputil.ReverseProxy{Transport: &e.transport, ModifyResponse: hide, Rewrite: func(p *httputil.ProxyRequest) {
		p.SetURL(target)
		p.Out.Host, p.Out.Header["X-Forwarded-For"] = r.Host, r.Header["X-Forwarded-For"]
	}}).ServeHTTP(w, r)
}

// ask reports whether r may go on. If not, it has answered.
func (e *fakeEnvoy) ask(w http.ResponseWriter, r *http.Request) bool {
	question := &http.Request{Method: r.Method, Host: r.Host, Header: http.Header{}, URL: &url.URL{Scheme: "http", Host: e.clusters["license"]}}
	question.URL.Opaque = "//" + r.Host + e.config.first("path_prefix").Value + r.RequestURI
	if !strings.HasPrefix(r.RequestURI, "//") { // which Go sends only in the absolute form
		question.URL.Opaque = strings.TrimPrefix(question.URL.Opaque, "//"+r.Host)
	}
	for name, values := range r.Header {
		if name == "Authorization" || e.config.first("allowed_headers").lists(name) {
			question.Header[name] = values
		}
	}
	answer, err := e.transport.RoundTrip(question)
	if err == nil {
		defer answer.Body.Close()
	}
	if err != nil || answer.StatusCode >= 500 {
		w.WriteHeader(http.StatusServiceUnavailable)
		return e.config.first("failure_mode_allow").Value == "true"
	}
	if status := answer.StatusCode; status != http.StatusOK {
		if mapper := e.config.first("mappers"); mapper.first("default_value").Value == strconv.Itoa(status) {
			status = must(strconv.Atoi(mapper.first("status_code").Value))
		}
		maps.Copy(w.Header(), answer.Header)
		w.WriteHeader(status)
		_, _ = io.Copy(w, answer.Body)
		return false
	}
	for name, values := range answer.Header {
		if e.config.first("allowed_upstream_headers").lists(name) {
			r.Header[name] = values
		}
		if e.config.first("allowed_client_headers_on_success").lists(name) {
			w.Header()[name] = values
		}
	}
	for name := range strings.SplitSeq(answer.Header.Get("X-Envoy-Auth-Headers-To-Remove"), ",") {
		r.Header.Del(strings.TrimSpace(name))
	}
	return true
}
