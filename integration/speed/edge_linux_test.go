package speed

import (
	"fmt"
	"os/exec"
	"strings"
	"testing"
)

// BenchmarkForwardAuth has nginx ask the gateway, and a Caddy that checks nothing. Each nginx
// runs what `license proxy-config` prints. The CPU is nginx's alone.
func BenchmarkForwardAuth(b *testing.B) {
	upstream, key := startNginx(b), only(b, issue())
	gateway := startCaddy(b, upstream, "", licensed(keysatBlock+"\nforward_auth nginx"))
	asking := func(name string, asked *caddy) *contender {
		s := newServer(b)
		config := string(must(exec.Command(tollgate(), "license", "proxy-config", "--address", gateway.admin,
			"--to", upstream.address, "--listen", s.address, "--gateway", asked.address).Output()))
		if asked != gateway { // whose 200 nginx would not believe
			config = strings.Replace(config, "http://$license_admitted_to", "http://license_app", 1)
		}
		s.runNginx(config)
		return &contender{name: name, server: s, keys: key}
	}
	base := baseline{
		stock: asking("nginx asks stock Caddy", startCaddy(b, upstream, "", "respond 200", "GOGC=100", "GOMEMLIMIT=off")),
		equal: asking("nginx asks Caddy, heap floor on", startCaddy(b, upstream, "", "respond 200")),
	}
	contenders := []*contender{
		asking("nginx asks Tollgate", gateway),
		asking("nginx asks Caddy, setting the same headers", startCaddy(b, upstream, "", strings.ReplaceAll(sameHeaders, "request_header", "header")+"\nrespond 200")),
	}
	base.equal.stock = base.stock
	for _, c := range contenders {
		c.stock, c.equal = base.stock, base.equal
	}
	base.compare(b, shortRound, contenders...)
}

// runNginx runs nginx with more of its http block.
func (s *server) runNginx(http string) {
	s.run(installed(s.b, "nginx"), "-e", "stderr", "-p", s.dir, "-c", s.write("nginx.conf", fmt.Sprintf(`
daemon off; master_process off; pid nginx.pid;
events {}
http {
	access_log off; keepalive_requests 1000000000; keepalive_timeout 1h;
	client_body_temp_path .; proxy_temp_path .; fastcgi_temp_path .; uwsgi_temp_path .; scgi_temp_path .;
	%s
}`, http)))
}
