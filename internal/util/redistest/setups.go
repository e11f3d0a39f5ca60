package redistest

import (
	"context"
	"crypto/ecdsa"
	"crypto/elliptic"
	"crypto/rand"
	"crypto/tls"
	"crypto/x509"
	"encoding/pem"
	"errors"
	"fmt"
	"net"
	"net/url"
	"os"
	"path/filepath"
	"strings"
	"testing"
	"time"
)

// StartTLS is [Start] for a server that speaks only TLS. [Server.CA] names its
// certificate, which is its own authority.
func StartTLS(t testing.TB, args ...string) *Server {
	t.Helper()
	return NewCertificate(t, "127.0.0.1").Start(t, args...)
}

// A Certificate is its own authority.
type Certificate struct {
	file, keyFile string
	host          string
	client        *tls.Config
}

// NewCertificate returns one that holds only for host, a name or an IP address.
func NewCertificate(t testing.TB, host string) *Certificate {
	t.Helper()
	key, err := ecdsa.GenerateKey(elliptic.P256(), rand.Reader)
	if err != nil {
		t.Fatal(err)
	}
	template := &x509.Certificate{
		NotBefore: time.Now().Add(-time.Hour), NotAfter: time.Now().Add(24 * time.Hour),
		IsCA: true, BasicConstraintsValid: true,
	}
	if ip := net.ParseIP(host); ip != nil {
		template.IPAddresses = []net.IP{ip}
	} else {
		template.DNSNames = []string{host}
	}
	template.Subject.CommonName = "redistest"
	cert, certErr := x509.CreateCertificate(rand.Reader, template, template, key.Public(), key)
	private, keyErr := x509.MarshalPKCS8PrivateKey(key)
	certPEM, keyPEM := pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: private})
	certFile, keyFile := filepath.Join(t.TempDir(), "cert.pem"), filepath.Join(t.TempDir(), "key.pem")
	if err := errors.Join(certErr, keyErr, os.WriteFile(certFile, certPEM, 0o600), os.WriteFile(keyFile, keyPEM, 0o600)); err != nil {
		t.Fatal(err)
	}
	roots := x509.NewCertPool()
	roots.AppendCertsFromPEM(certPEM)
	client := &tls.Config{ServerName: host, RootCAs: roots, Certificates: []tls.Certificate{{Certificate: [][]byte{cert}, PrivateKey: key}}}
	return &Certificate{file: certFile, keyFile: keyFile, host: host, client: client}
}

// Files returns the PEM files of the certificate and of its key.
func (c *Certificate) Files() (certificate, key string) { return c.file, c.keyFile }

// Start is [StartTLS] with this certificate, whose host is the one in [Server.URL].
func (c *Certificate) Start(t testing.TB, args ...string) *Server {
	t.Helper()
	s := start(t, c.client, "", func(port string) []string {
		return append([]string{
			"--port", "0", "--tls-port", port, "--tls-auth-clients", "no", "--tls-cluster", "yes",
			"--tls-cert-file", c.file, "--tls-key-file", c.keyFile, "--tls-ca-cert-file", c.file,
		}, args...)
	})
	s.CA, s.Key = c.file, c.keyFile
	s.URL = strings.Replace(s.URL, s.Addr, net.JoinHostPort(c.host, portOf(s.Addr)), 1)
	return s
}

// Sentinels is a master and its replica, watched by one Sentinel.
type Sentinels struct {
	URL                       string
	Master, Replica, Sentinel *Server
}

// StartSentinels returns once the replica can take over. The master and the
// replica ask for a password, and the Sentinel does not.
func StartSentinels(t testing.TB) *Sentinels {
	t.Helper()
	const password = "of-the-master"
	s := &Sentinels{Master: Start(t, "--requirepass", password)}
	port := portOf(s.Master.Addr)
	s.Replica = Start(t, "--requirepass", password, "--masterauth", password, "--replicaof", "127.0.0.1", port)
	s.AwaitReplica()
	config := fmt.Sprintf("sentinel monitor main 127.0.0.1 %s 1\nsentinel down-after-milliseconds main 1000\nsentinel failover-timeout main 2000\n", port)
	config += "sentinel auth-pass main " + password + "\n"
	s.Sentinel = start(t, nil, config, func(port string) []string { return []string{"--sentinel", "--port", port, "--appendonly", "no"} })
	s.URL = "redis+sentinel://:" + password + "@" + s.Sentinel.Addr + "/main"
	await(t, "the Sentinel knows the replica", func() bool {
		return strings.Contains(fmt.Sprint(s.Sentinel.Client.Do(context.Background(), "sentinel", "replicas", "main").Val()), "master-link-status ok")
	})
	return s
}

// AwaitReplica returns once the replica has all that the master has now.
func (s *Sentinels) AwaitReplica() {
	s.Master.t.Helper()
	mark := rand.Text()
	s.Master.check(s.Master.Client.Set(context.Background(), "redistest", mark, 0).Err())
	await(s.Master.t, "the replica has caught up", func() bool { return s.Replica.Client.Get(context.Background(), "redistest").Val() == mark })
}

// Failover kills the master, and returns once the Sentinel names the replica in
// its place. The fields Master and Replica are then swapped.
func (s *Sentinels) Failover() {
	s.Master.t.Helper()
	s.Master.Stop()
	await(s.Master.t, "the replica is promoted", func() bool {
		addr, _ := s.Sentinel.Client.Do(context.Background(), "sentinel", "get-master-addr-by-name", "main").StringSlice()
		return strings.Join(addr, ":") == s.Replica.Addr
	})
	s.Master, s.Replica = s.Replica, s.Master
}

// A Cluster is three masters, each with a third of the slots.
type Cluster struct {
	URL     string
	Masters []*Server
}

// StartCluster returns once every master serves. That takes two seconds. args are as for [Start].
func StartCluster(t testing.TB, args ...string) *Cluster {
	t.Helper()
	return startCluster(t, Start, args)
}

// StartCluster starts masters that all have this certificate, and announce IP addresses.
func (c *Certificate) StartCluster(t testing.TB) *Cluster {
	t.Helper()
	return startCluster(t, c.Start, nil)
}

func startCluster(t testing.TB, startOne func(testing.TB, ...string) *Server, args []string) *Cluster {
	t.Helper()
	const masters, slots = 3, 16384
	c, ctx := &Cluster{}, context.Background()
	var scheme string
	var hosts []string
	for i := range masters {
		bus := freePort()
		s := startOne(t, append([]string{"--cluster-enabled", "yes", "--cluster-port", bus}, args...)...)
		s.check(s.Client.Do(ctx, "cluster", "set-config-epoch", i+1).Err())
		s.check(s.Client.ClusterAddSlotsRange(ctx, i*slots/masters, (i+1)*slots/masters-1).Err())
		for _, other := range c.Masters {
			s.check(other.Client.Do(ctx, "cluster", "meet", "127.0.0.1", portOf(s.Addr), bus).Err())
		}
		u, err := url.Parse(s.URL)
		s.check(err)
		scheme = u.Scheme
		hosts = append(hosts, u.Host)
		c.Masters = append(c.Masters, s)
	}
	for _, s := range c.Masters {
		await(t, "the cluster has formed", func() bool { return strings.Contains(s.Client.ClusterInfo(ctx).Val(), "cluster_state:ok") })
	}
	c.URL = scheme + "+cluster://" + strings.Join(hosts, ",")
	return c
}
