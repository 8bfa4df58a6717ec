import java.io.IOException;
import java.net.URI;
import java.net.http.HttpClient;
import java.net.http.HttpRequest;
import java.net.http.HttpRequest.BodyPublishers;
import java.net.http.HttpResponse.BodyHandlers;

/** Usage: Fetch URL [JSON to post]. Prints the reply's body, and then its status on a line. */
final class Fetch {
    private Fetch() {}

    public static void main(String[] arguments) throws IOException, InterruptedException {
        var request = HttpRequest.newBuilder(URI.create(arguments[0]));
        if (arguments.length > 1) {
            request.header("Content-Type", "application/json");
            request.POST(BodyPublishers.ofString(arguments[1]));
        }
        // With its defaults, this client offers an upgrade to h2c.
        var reply = HttpClient.newHttpClient().send(request.build(), BodyHandlers.ofString());
        System.out.println(reply.body() + "\n" + reply.statusCode());
    }
}
