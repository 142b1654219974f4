// Package rpc holds the messages between a lab test and the agent in its guest.
package rpc

// Port names the virtio serial port that carries the messages, as lines of JSON.
const Port = "lab.agent"

// A Request runs a shell script. Requests run concurrently.
type Request struct {
	ID     int
	Script string
}

// A Reply ends the Request with the same ID. ID 0 says that the agent is ready.
type Reply struct {
	ID     int
	Stdout string
	Stderr string
	Exit   int
}
