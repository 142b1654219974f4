module github.com/nicwarden/nicwarden

go 1.26.0

require (
	go.etcd.io/bbolt v1.5.1
	golang.org/x/net v0.65.0
	golang.org/x/sys v0.51.0
)
