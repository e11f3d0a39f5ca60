package integration

import (
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
)

// behindNginx starts nginx with the inside of a server block, and returns a copy of
// g whose requests go there. GATEWAY and UPSTREAM stand for their addresses, and
// the cache zone is called shared.
func (g *gateway) behindNginx(server string) *gateway {
	g.t.Helper()
	address := freeAddress()
	return g.runNginx(address, "server {\nlisten "+address+";\n"+server+"\n}")
}

// runNginx is [gateway.behindNginx] for the inside of the http block, which listens on address.
func (g *gateway) runNginx(address, http string) *gateway {
	t := g.t
	t.Helper()
	path, err := exec.LookPath("nginx")
	if err != nil {
		t.Skip("this test needs nginx: apt-get install nginx")
	}
	front := *g
	front.dir, front.address = shortTempDir(t), address
	config := "daemon off;\nmaster_process off;\npid nginx.pid;\nevents {}\nhttp {\naccess_log off;\n" +
		"proxy_cache_path cache keys_zone=shared:1m;\n"
	for _, kind := range []string{"client_body", "proxy", "fastcgi", "uwsgi", "scgi"} {
		config += kind + "_temp_path " + kind + ";\n"
	}
	config += http + "\n}\n"
	front.write("nginx.conf", strings.NewReplacer("GATEWAY", g.address, "UPSTREAM", g.upstream.address).Replace(config))
	if os.Geteuid() == 0 { // or nginx gives its directories to nobody
		front.edit("nginx.conf", "daemon off;", "daemon off;\nuser root;")
	}
	return front.listen(exec.Command(path, "-p", front.dir, "-e", "stderr", "-c", filepath.Join(front.dir, "nginx.conf")))
}

// listen runs a proxy that is to listen on g's address.
func (g *gateway) listen(cmd *exec.Cmd) *gateway {
	g.t.Helper()
	g.process = spawn(g.t, cmd, newLog(g.t))
	eventually(g.t, "the proxy listens", func() bool {
		conn, err := net.Dial("tcp", g.address)
		if err == nil {
			conn.Close()
		}
		return err == nil || !g.running()
	})
	if !g.running() {
		g.t.Fatal("the proxy did not start")
	}
	return g
}
